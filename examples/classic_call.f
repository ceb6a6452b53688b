C     A Fortran 77 program that minimizes |x1 - 1| + 2|x2 + 2|:
C
C         gfortran classic_call.f $(nonsmooth config --libs) && ./a.out
C
      PROGRAM EXAMPL
      INTEGER NF,NA,IA(8),IPAR(7),ITERM
      DOUBLE PRECISION X(2),RA(52),RPAR(9),F,GMAX
      INTEGER NDECF,NRES,NRED,NREM,NADD,NIT,NFV,NFG,NFH
      COMMON /STAT/ NDECF,NRES,NRED,NREM,NADD,NIT,NFV,NFG,NFH
C     Zeros take the defaults. IPAR(7) = -1 prints the result.
      DATA NF/2/,NA/0/,X/3D0,3D0/,IPAR/6*0,-1/,RPAR/9*0D0/
      CALL PBUNU(NF,NA,X,IA,RA,IPAR,RPAR,F,GMAX,ITERM)
      PRINT *,'Evaluations:',NFV
      IF (ITERM.LT.0.OR.F.GT.1D-6) STOP 1
      END

      SUBROUTINE FUNDER(NF,X,F,G)
      INTEGER NF
      DOUBLE PRECISION X(NF),F,G(NF)
      F=ABS(X(1)-1)+2*ABS(X(2)+2)
      G(1)=SIGN(1D0,X(1)-1)
      G(2)=SIGN(2D0,X(2)+2)
      END
