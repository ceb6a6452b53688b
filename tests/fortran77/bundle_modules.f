C     Six iterations of PBUN and of PNEW, by their modules. It prints
C     the value at the last centre.
      PROGRAM MODULE
      INTEGER IX(2),IC(1),IA(5),IAA(3),NEWTON,IDECF,N,MAL,NTESF,ITERQ,
     &   ITERD,ITERS,ITERM,K,NDECF,NRES,NRED,NREM,NADD,NIT,NFV,NFG,NFH
      DOUBLE PRECISION X(2),AF(25),AFD(5),AG(10),AR(6),AZ(3),G(3),H(3),
     &   HF(3),AH(15),S(3),XO(2),GO(3),XS(2),GS(2),U(2),F,FO,FP,FUB,P,
     &   PO,PP,R,RP,TO,UMAX,GMAX,GNORM,SNORM,XNORM
      COMMON /STAT/ NDECF,NRES,NRED,NREM,NADD,NIT,NFV,NFG,NFH
      DO 20 NEWTON=0,1
         X=[1.0D0,-0.1D0]
         CALL FUNDER(2,X,F,G)
         IF (NEWTON.EQ.1) CALL UF1HS1(2,X,HF,G,XS,1D-15)
         FO=1.1D0*F
         IDECF=0
         NTESF=0
         ITERS=2
         DO 10 K=1,6
            NIT=K
            IF (NEWTON.EQ.0) CALL PDDBQ1(2,5,0,X,IX,U,U,F,FO,FP,FUB,AF,
     &         AFD,IA,IAA,AG,AR,AZ,U,IC,U,U,U,G,H,S,XO,GO,XS,GS,P,R,RP,
     &         TO,0,0,IDECF,1D-15,1D-4,1D60,1D-10,1D-8,1D-8,1D-6,0D0,
     &         UMAX,GMAX,GNORM,SNORM,XNORM,N,MAL,NIT,1,NTESF,0,ITERQ,
     &         ITERD,ITERS,ITERM)
            IF (NEWTON.EQ.1) CALL PDDBQ2(2,5,0,X,IX,U,U,F,FO,FP,FUB,AF,
     &         AFD,IA,IAA,AG,AR,AZ,U,IC,U,U,U,G,H,HF,AH,S,GO,P,R,RP,0,0,
     &         IDECF,1D-15,1D-4,1D60,1D-10,1D-8,1D-8,1D-6,0D0,UMAX,GMAX,
     &         GNORM,SNORM,XNORM,N,MAL,NIT,1,NTESF,0,ITERQ,ITERD,ITERS,
     &         ITERM)
            PO=GO(1)*S(1)+GO(2)*S(2)
            P=PO
            PP=G(1)*S(1)+G(2)*S(2)
            FO=F
            XO=X
            CALL PS1L05(2,X,XO,S,R,RP,F,FO,FP,P,PO,PP,TO,G,SNORM,1D-3,
     &         1D3/SNORM,-1D60,1D60,1D-2,0.5D0,0D0,2,1,ITERS)
            IF (NEWTON.EQ.1) CALL UF1HS1(2,X,HF,G,XS,1D-15)
            X=XO+RP*S(1:2)
   10    CONTINUE
         PRINT *,FP
   20 CONTINUE
      END
