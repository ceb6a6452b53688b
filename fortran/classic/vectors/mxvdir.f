C     Z = Y + A X. TARGET lets the arrays overlap.
      SUBROUTINE MXVDIR(N,A,X,Y,Z)
      INTEGER N,I
      DOUBLE PRECISION A,X(*),Y(*),Z(*)
      TARGET X,Y,Z
      DO I=1,N
         Z(I)=Y(I)+A*X(I)
      END DO
      END
