C     Linked only into a program that has no DER of its own.
      SUBROUTINE DER(NF,KA,X,GA)
      USE NONSMOOTH_FORTRAN77, ONLY: REPORT_MISSING
      INTEGER NF,KA
      DOUBLE PRECISION X(NF),GA(NF)
      CALL REPORT_MISSING('DER',GA(1))
      END
