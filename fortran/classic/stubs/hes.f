C     Linked only into a program that has no HES of its own.
      SUBROUTINE HES(NF,X,H)
      USE NONSMOOTH_CLASSIC_USER_ROUTINES, ONLY: REPORT_MISSING
      INTEGER NF
      DOUBLE PRECISION X(NF),H(*)
      CALL REPORT_MISSING('HES',H(1))
      END
