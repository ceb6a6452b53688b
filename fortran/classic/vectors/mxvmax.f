C     The largest absolute value in X.
      DOUBLE PRECISION FUNCTION MXVMAX(N,X)
      INTEGER N,I
      DOUBLE PRECISION X(*)
      MXVMAX=0
      DO I=1,N
         MXVMAX=MAX(MXVMAX,ABS(X(I)))
      END DO
      END
