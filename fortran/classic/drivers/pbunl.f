C     The proximal bundle method with bounds and linear constraints.
      SUBROUTINE PBUNL(NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,IA,RA,IPAR,
     &   RPAR,FP,GMAX,ITERM)
      USE NONSMOOTH_FORTRAN77, ONLY: SOLVE_EASY,PBUN_ID
      INTEGER NF,NA,NB,NC,IX(*),IC(*),IA(*),IPAR(*),ITERM
      DOUBLE PRECISION X(*),XL(*),XU(*),CF(*),CL(*),CU(*),CG(*),RA(*),
     &   RPAR(*),FP,GMAX
      CALL SOLVE_EASY(PBUN_ID,NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,
     &   IPAR,RPAR,FP,GMAX,ITERM)
      END
