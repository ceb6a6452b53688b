C     Tells the shared code which library it has been linked from.
      INTEGER FUNCTION NONSMOOTH_LINKED_EDITION()
      USE NONSMOOTH_FORTRAN77, ONLY: TOMS811
      NONSMOOTH_LINKED_EDITION=TOMS811
      END
