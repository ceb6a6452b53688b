C     Y = A X. TARGET lets the arrays overlap.
      SUBROUTINE MXVSCL(N,A,X,Y)
      INTEGER N,I
      DOUBLE PRECISION A,X(*),Y(*)
      TARGET X,Y
      DO I=1,N
         Y(I)=A*X(I)
      END DO
      END
