# Power control for 50 device-to-device pairs, on a map of the first drop.
count: 200
figure: map
precision: complex128 # the shortest links are over 120 dB above the noise
channels: {model: d2d}
solvers:
  SumRatePrecoder: {solver: sum_rate, starts: 32}
  Full power: reconfigurable
