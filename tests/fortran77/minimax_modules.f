C     Four iterations of PMIN, by its modules. It prints the last value.
      PROGRAM MODULE
      INTEGER IX(2),IC(1),IA(3),IAA(3),IDECF,N,ITERQ,ITERD,ITERM,KD,LD,
     &   NRED,ITERS,ITERH,NIT,K
      DOUBLE PRECISION X(2),AF(3),AFD(3),AG(2,3),AR(6),AZ(3),G(3),H(3),
     &   S(3),XO(2),GO(2),GA(2),U(2),F,FO,FA,PO,R,UMAX,GMAX,GNORM,SNORM,
     &   XNORM
      DATA X/1.0D0,-0.1D0/,H/1D0,0D0,1D0/,IA/3*2/,IDECF/1/
      DO 10 K=1,3
         CALL PIECE(K,X,AF(K),AG(1,K))
   10 CONTINUE
      F=MAXVAL(AF)
      DO 40 NIT=1,4
         CALL PDDXQ1(2,3,0,X,IX,U,U,AF,AFD,IA,IAA,AG,AR,AZ,U,IC,U,U,U,G,
     &      H,S,F,0,0,IDECF,1D-15,1D-4,1D60,1D-10,1D-8,1D-6,UMAX,GMAX,
     &      GNORM,SNORM,XNORM,N,ITERQ,ITERD,ITERM)
         XO=X
         GO=G(1:2)
         FO=F
         PO=G(1)*S(1)+G(2)*S(2)
         NRED=0
         CALL PS0LA2(2,3,X,XO,S,R,0D0,F,FO,PO,1D-10,1D3/SNORM,-1D60,
     &      1D60,FA,AF,GA,AG,G,KD,LD,-1,NIT,1,1D-4,1,NRED,20,ITERS)
         DO 20 K=1,3
            CALL DER(2,K,X,AG(1,K))
   20    CONTINUE
         G=0
         DO 30 K=1,2-N
            G(1:2)=G(1:2)-AZ(K)*AG(:,IAA(K))
   30    CONTINUE
         XO=X-XO
         GO=G(1:2)-GO
         CALL PUDBG1(2,H,G,S,XO,GO,R,R*PO,NIT,1,ITERH,3,1)
   40 CONTINUE
      PRINT *,F
      END
