function mpc = my_grid
% A made-up ring of four buses at 220 kV, with three generators behind transformers.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus type  Pd  Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
     1   1   60  15  0  0   1   1  0   220    1   1.1  0.9;
     2   1    0   0  0  0   1   1  0   220    1   1.1  0.9;
     3   1   90  25  0  0   1   1  0   220    1   1.1  0.9;
     4   1  200  50  0 20   1   1  0   220    1   1.1  0.9;
    10   3    0   0  0  0   1   1  0    20    1   1.1  0.9;
    20   2    0   0  0  0   1   1  0    33    1   1.1  0.9;
    30   2    0   0  0  0   1   1  0    33    1   1.1  0.9;
];

%  bus   Pg Qg Qmax  Qmin   Vg mBase status Pmax Pmin
mpc.gen = [
    10  160  0  200  -200 1.03   400    1    360    0;
    20  120  0   60   -60 1.02   150    1    150    0;
    30   75  0   40   -40 1.02   100    1    100    0;
];

% from to      r     x     b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
     1  2  0.012  0.11  0.16    0     0     0     0     0     1    -360    360;
     2  4  0.010  0.09  0.14    0     0     0     0     0     1    -360    360;
     4  3  0.009  0.08  0.12    0     0     0     0     0     1    -360    360;
     3  1  0.013  0.12  0.18    0     0     0     0     0     1    -360    360;
    10  1  0      0.035 0       0     0     0     1     0     1    -360    360;
    20  2  0      0.07  0       0     0     0     1     0     1    -360    360;
    30  3  0      0.10  0       0     0     0     1     0     1    -360    360;
];
