model Island "Two droop inverters and a load on one 400 V bus, as phasors that turn at 50 Hz"
  constant Real pi = 3.141592653589793;
  parameter Real rating[2](each unit = "V.A") = {100e3, 60e3};
  parameter Real r[2](each unit = "Ohm") = 0.03 * 400 ^ 2 ./ rating "Of the couplings";
  parameter Real x[2](each unit = "Ohm") = 0.15 * 400 ^ 2 ./ rating;
  parameter Real lag(unit = "s") = 0.001 "Of the voltage loops: too quick for one Euler step of 5 ms";

  input Real pSet[2](each unit = "W", each start = 0);
  input Real qSet[2](each unit = "var", each start = 0);
  input Real pLoad(unit = "W", start = 0) "At 400 V";
  input Real qLoad(unit = "var", start = 0);
  input Boolean trip[2](each start = false);

  output Real v[2](each unit = "V") "Line to line, RMS";
  output Real angle[2](each unit = "rad");
  output Real f[2](each unit = "Hz");
  output Real p[2](each unit = "W");
  output Real q[2](each unit = "var");
  output Real vBus(unit = "V");
  output Boolean running[2];

protected
  Real e[2](each start = 400, each fixed = true), delta[2](each start = 0, each fixed = true);
  Real pMean[2](each start = 0, each fixed = true), qMean[2](each start = 0, each fixed = true);
  Real g[2], b[2], eRe[2], eIm[2], iRe[2], iIm[2], gSum, bSum, jRe, jIm, uRe, uIm;

equation
  // The bus voltage u is the sources' Norton current j over the sum of all admittances.
  gSum = sum(g) + pLoad / 400 ^ 2;
  bSum = sum(b) - qLoad / 400 ^ 2;
  jRe = g * eRe - b * eIm;
  jIm = g * eIm + b * eRe;
  uRe = (jRe * gSum + jIm * bSum) / (gSum ^ 2 + bSum ^ 2);
  uIm = (jIm * gSum - jRe * bSum) / (gSum ^ 2 + bSum ^ 2);
  vBus = sqrt(uRe ^ 2 + uIm ^ 2);
  for k in 1:2 loop
    running[k] = not trip[k];
    g[k] = if trip[k] then 0 else r[k] / (r[k] ^ 2 + x[k] ^ 2);
    b[k] = if trip[k] then 0 else -x[k] / (r[k] ^ 2 + x[k] ^ 2);
    eRe[k] = e[k] * cos(delta[k]);
    eIm[k] = e[k] * sin(delta[k]);
    iRe[k] = g[k] * (eRe[k] - uRe) - b[k] * (eIm[k] - uIm);
    iIm[k] = g[k] * (eIm[k] - uIm) + b[k] * (eRe[k] - uRe);
    p[k] = eRe[k] * iRe[k] + eIm[k] * iIm[k];
    q[k] = eIm[k] * iRe[k] - eRe[k] * iIm[k];
    der(pMean[k]) = 31.4 * (p[k] - pMean[k]);
    der(qMean[k]) = 31.4 * (q[k] - qMean[k]);
    f[k] = 50 * (1 + 0.01 * (pSet[k] - pMean[k]) / rating[k]);
    der(delta[k]) = 2 * pi * (f[k] - 50);
    lag * der(e[k]) = 400 * (1 + 0.05 * (qSet[k] - qMean[k]) / rating[k]) - e[k];
    v[k] = e[k];
    angle[k] = delta[k];
  end for;
end Island;
