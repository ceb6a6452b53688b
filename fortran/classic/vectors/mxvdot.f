C     The inner product of X and Y, summed in order.
      DOUBLE PRECISION FUNCTION MXVDOT(N,X,Y)
      INTEGER N,I
      DOUBLE PRECISION X(*),Y(*)
      MXVDOT=0
      DO I=1,N
         MXVDOT=MXVDOT+X(I)*Y(I)
      END DO
      END
