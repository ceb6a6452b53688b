C     The variable metric method with bounds and linear constraints.
      SUBROUTINE PVARL(NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,IA,RA,IPAR,
     &   RPAR,F,GMAX,ITERM)
      USE NONSMOOTH_FORTRAN77, ONLY: SOLVE_EASY,PVAR_ID
      INTEGER NF,NA,NB,NC,IX(*),IC(*),IA(*),IPAR(*),ITERM
      DOUBLE PRECISION X(*),XL(*),XU(*),CF(*),CL(*),CU(*),CG(*),RA(*),
     &   RPAR(*),F,GMAX
      CALL SOLVE_EASY(PVAR_ID,NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,
     &   IPAR,RPAR,F,GMAX,ITERM)
      END
