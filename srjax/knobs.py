class K:
    one=False; N=192; ident=0.4; C=32; chunk=50; probes=32; pool=24
    tol=0.01; hope=3.0; retries=2.0; down=0.2; up=10.0; damp=1e-4; iters=5.0
    pn=1.5; pc=3.0; pt=1.0; pl=0.0; probe=1.0; neff=1000.0; slack=3.0
    noise=0.3; lottery=0.3; stall=8.0; shrink=4.0; back=0.5; anybin=0.3; patience=150.0; gens=400.0; trust=1.0; comp=1.0
    pvar=0.45; pmodel=0.35; iterm=0.15; iadd=0.4; imod=0.25; oterm=0.55; oadd=0.2; omod=0.1
    second=0.25; natural=0.5; pivot=0.35; reach=0.5; dmin=1e-9; robust=0.0; a=0.0; b=0.0; c=0.0; d=0.0
