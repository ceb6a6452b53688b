C     Y = -X. TARGET lets the arrays overlap.
      SUBROUTINE MXVNEG(N,X,Y)
      INTEGER N,I
      DOUBLE PRECISION X(*),Y(*)
      TARGET X,Y
      DO I=1,N
         Y(I)=-X(I)
      END DO
      END
