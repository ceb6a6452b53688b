C     Linked only into a program that has no FUN of its own.
      SUBROUTINE FUN(NF,KA,X,FA)
      USE NONSMOOTH_FORTRAN77, ONLY: REPORT_MISSING
      INTEGER NF,KA
      DOUBLE PRECISION X(NF),FA
      CALL REPORT_MISSING('FUN',FA)
      END
