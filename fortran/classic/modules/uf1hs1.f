C     The Hessian from differences, by its name in the report.
      SUBROUTINE UF1HS1(NF,X,HF,GF,GO,ETA1)
      INTEGER NF
      DOUBLE PRECISION X(*),HF(*),GF(*),GO(*),ETA1
      CALL PF1HS1(NF,X,HF,GF,GO,ETA1)
      END
