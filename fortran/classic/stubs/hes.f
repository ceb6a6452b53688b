C     Linked only into a program that has no HES of its own.
      SUBROUTINE HES(NF,X,H)
      USE NONSMOOTH_FORTRAN77, ONLY: REPORT_MISSING
      INTEGER NF
      DOUBLE PRECISION X(NF),H(*)
      CALL REPORT_MISSING('HES',H(1))
      END
