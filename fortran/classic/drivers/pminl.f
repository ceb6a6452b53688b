C     The recursive QP method with bounds and linear constraints.
      SUBROUTINE PMINL(NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,AF,IA,RA,
     &   IPAR,RPAR,F,GMAX,IEXT,ITERM)
      USE NONSMOOTH_FORTRAN77, ONLY: PMIN_EASY
      INTEGER NF,NA,NB,NC,IX(*),IC(*),IA(*),IPAR(*),IEXT,ITERM
      DOUBLE PRECISION X(*),XL(*),XU(*),CF(*),CL(*),CU(*),CG(*),AF(*),
     &   RA(*),RPAR(*),F,GMAX
      CALL PMIN_EASY(NF,NA,NB,NC,X,IX,XL,XU,CF,IC,CL,CU,CG,AF,IPAR,
     &   RPAR,F,GMAX,IEXT,ITERM)
      END
