C     Tells the shared code which library it has been linked from.
      INTEGER FUNCTION NONSMOOTH_LINKED_EDITION()
      USE NONSMOOTH_CLASSIC_EDITIONS, ONLY: GUIDE
      NONSMOOTH_LINKED_EDITION=GUIDE
      END
