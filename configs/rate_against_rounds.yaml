# Algorithm 1 over the air: the true rate after each round, for several pilot lengths.
count: 1000
figure: convergence
grid: {size: 3x4x4, snr_db: 20}
solvers:
  Exact channels: {solver: reconfigurable, max_iterations: 30, tolerance: 0}
  128 pilots: {solver: reconfigurable, over_the_air: {pilots: 128}}
  16 pilots: {solver: reconfigurable, over_the_air: {pilots: 16}}
  10 random pilots: {solver: reconfigurable, over_the_air: {pilots: 10}}
  6 random pilots: {solver: reconfigurable, over_the_air: {pilots: 6}}
  Learned, 16 pilots: {solver: unfolded, over_the_air: {pilots: 16, rounds: 5}}
plot: {size: 3.5}
