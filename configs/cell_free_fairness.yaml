# The users' rates when 100 access points serve 40 users together, each within its own budget.
count: 30
figure: user_rates
channels: {model: cell_free_book}
solvers:
  Matched filters: maximum_ratio
  Regularised zero-forcing: {solver: zero_forcing, regularized: true}
  Sum rate: sum_rate
  Proportional fairness: proportional_fair
  Max-min: max_min
