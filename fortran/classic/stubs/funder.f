C     Linked only into a program that has no FUNDER of its own.
      SUBROUTINE FUNDER(NF,X,F,G)
      USE NONSMOOTH_FORTRAN77, ONLY: REPORT_MISSING
      INTEGER NF
      DOUBLE PRECISION X(NF),F,G(NF)
      CALL REPORT_MISSING('FUNDER',F)
      END
