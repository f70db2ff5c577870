# The rate that is left after pilots and feedback, with the best number of rounds up to 30, under
# weak and under strong interference.
count: 1000
figure: net_rate
grid: {size: 3x4x4, alpha: [0.03, 1], snr_db: 20}
solvers:
  Algorithm 1: {solver: reconfigurable, over_the_air: {pilots: 16}}
  Algorithm 2: {solver: reconfigurable, myopic: true, over_the_air: {pilots: 16}}
  Max-SINR: {solver: max_sinr, over_the_air: {pilots: 16}}
  WMMSE: {solver: wmmse, over_the_air: {pilots: 16}}
