C     Z = X + Y. TARGET lets the arrays overlap.
      SUBROUTINE MXVSUM(N,X,Y,Z)
      INTEGER N,I
      DOUBLE PRECISION X(*),Y(*),Z(*)
      TARGET X,Y,Z
      DO I=1,N
         Z(I)=X(I)+Y(I)
      END DO
      END
