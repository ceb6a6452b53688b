C     Every element of X becomes A.
      SUBROUTINE MXVSET(N,A,X)
      INTEGER N,I
      DOUBLE PRECISION A,X(*)
      DO I=1,N
         X(I)=A
      END DO
      END
