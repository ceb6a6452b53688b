C     CB2 of Charalambous and Bandler, as pieces. Its minimum is
C     1.9522245.
      SUBROUTINE PIECE(KA,X,F,G)
      INTEGER KA
      DOUBLE PRECISION X(2),F,G(2)
      IF (KA.EQ.1) THEN
         F=X(1)**2+X(2)**4
         G(1)=2*X(1)
         G(2)=4*X(2)**3
      ELSE IF (KA.EQ.2) THEN
         F=(2-X(1))**2+(2-X(2))**2
         G(1)=2*(X(1)-2)
         G(2)=2*(X(2)-2)
      ELSE
         F=2*EXP(X(2)-X(1))
         G(1)=-F
         G(2)=F
      END IF
      END
