# Unfolded WMMSE for estimated channels and blocks of subcarriers: torchia fit --config robust_wmmse
# It made the weights behind WMMSEPrecoder.unfolded(pretrained="robust"). Left out, to test it on:
# Sionna's UMi and UMa, lines of sight, cell-free networks, and arrays of more than 16 antennas.
model:
  solver: wmmse
  layers: 10
  options: {design: robust, pretrained: general}
  loss: log_sum_rate
  learning_rate: 0.003
  weight_decay: 0.03
data:
  batch_size: 64
  steps_per_epoch: 6000
  validation_size: 32
  mixture:
    estimated_pairs:
      model: iid
      share: 5
      cells: [3, 3, 3, 2, 4, 6]
      rx_antennas: [4, 4, 4, 1, 2, 3]
      tx_antennas: [4, 4, 4, 1, 2, 6]
      alpha: [1, 1, 1, 1, 0.3, 0.05]
      extra_db: [-5, 45]
      weights_db: [0, 0, 0, 10]
      estimation_error: [0.1, 0.001, 0.01, 0.03, 0.1, 0.2, 0.5]
    estimated_iid_cells:
      model: iid
      share: 1
      cells: [1, 1, 2, 3]
      users_per_cell: [4, 2, 3, 6]
      rx_antennas: [2, 1]
      tx_antennas: [8, 4, 12, 16]
      alpha: [1, 0.3]
      extra_db: [-10, 50]
      weights_db: [0, 0, 10]
      estimation_error: [0.1, 0.001, 0.01, 0.03, 0.3, 0.6]
    estimated_cells:
      model: cellular
      share: 5
      cells: [3, 3, 1, 4]
      users_per_cell: [3, 2, 3, 4]
      rx_antennas: [2, 1, 2, 2, 4]
      tx_antennas: [12, 4, 8, 16]
      extra_db: [-30, 12]
      weights_db: [0, 0, 0, 10, 20]
      pilot_power_dbm: [20, -10, 0, 10, 30]
      time_correlation: [0.95, 1, 0.995, 0.98, 0.95, 0.8]
    many_estimated_cells:
      model: cellular
      share: 2
      batch_size: 32
      cells: [7, 5]
      users_per_cell: [4, 1, 2, 3]
      rx_antennas: [1, 1, 2]
      tx_antennas: [8, 4]
      extra_db: [-30, 12]
      weights_db: [0, 0, 0, 10]
      pilot_power_dbm: [10, -10, 0, 20, 30]
      time_correlation: [0.95, 1, 0.995, 0.98, 0.95, 0.8]
    estimated_links:
      model: d2d
      share: 1
      pairs: [12, 6, 20]
      rx_antennas: [1, 1, 2]
      tx_antennas: [1, 1, 2, 4]
      side: [500, 150, 1000]
      extra_db: [-70, 5]
      weights_db: [0, 0, 10]
      estimation_error: [0.1, 0.001, 0.01, 0.3]
    blocks_of_pairs:
      model: iid
      share: 5
      batch_size: 16
      cells: [3, 3, 3, 2, 4, 6]
      rx_antennas: [4, 4, 4, 1, 2, 3]
      tx_antennas: [4, 4, 4, 1, 2, 6]
      alpha: [1, 1, 1, 1, 0.3, 0.05]
      extra_db: [0, 40]
      weights_db: [0, 0, 0, 10]
      subcarriers: 24
      subcarriers_per_block: [12, 6, 6, 4, 8]
      subcarrier_spacing: 60.0e+3
      delay_spread: [100.0e-9, 15.0e-9, 30.0e-9, 60.0e-9, 250.0e-9, 600.0e-9]
      estimation_error: [0, 0, 0, 0.01, 0.1]
    blocks_of_cells:
      model: cellular
      share: 6
      batch_size: 6
      cells: [3, 3, 1, 4]
      users_per_cell: [3, 2, 3, 4]
      rx_antennas: [2, 1, 2]
      tx_antennas: [12, 4, 8, 16]
      extra_db: [-30, 12]
      weights_db: [0, 0, 0, 10, 20]
      subcarriers: 24
      subcarriers_per_block: [12, 6, 6, 4]
      subcarrier_spacing: 60.0e+3
      delay_spread: [100.0e-9, 15.0e-9, 30.0e-9, 60.0e-9, 250.0e-9, 600.0e-9]
      estimation_error: [0, 0, 0, 0.01, 0.1, 0.3]
    blocks_of_many_cells:
      model: cellular
      share: 2
      batch_size: 4
      cells: [7, 5]
      users_per_cell: [4, 1, 2, 3]
      rx_antennas: [1, 1, 2]
      tx_antennas: [8, 4]
      extra_db: [-30, 12]
      weights_db: [0, 0, 0, 10]
      subcarriers: 24
      subcarriers_per_block: 6
      subcarrier_spacing: 60.0e+3
      delay_spread: [100.0e-9, 15.0e-9, 30.0e-9, 60.0e-9, 250.0e-9, 600.0e-9]
      estimation_error: [0, 0, 0, 0.01, 0.1]
trainer:
  max_epochs: 9
  accumulate_grad_batches: 4  # a batch is of one family, and a step should suit several
  default_root_dir: runs/robust_wmmse
