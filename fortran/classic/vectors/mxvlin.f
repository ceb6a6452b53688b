C     Z = A X + B Y. TARGET lets the arrays overlap.
      SUBROUTINE MXVLIN(N,A,X,B,Y,Z)
      INTEGER N,I
      DOUBLE PRECISION A,X(*),B,Y(*),Z(*)
      TARGET X,Y,Z
      DO I=1,N
         Z(I)=A*X(I)+B*Y(I)
      END DO
      END
