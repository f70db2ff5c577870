# Unfolded WMMSE for all kinds of networks: torchia fit --config general_wmmse
# It made the weights behind WMMSEPrecoder.unfolded(pretrained=True). Left out, to test it on: lines
# of sight, fading of constant modulus, cell-free networks, and arrays of more than 16 antennas.
model:
  solver: wmmse
  layers: 10
  options: {design: general}
  loss: log_sum_rate
  learning_rate: 0.005
  weight_decay: 0.03
data:
  batch_size: 64
  steps_per_epoch: 3000
  validation_size: 128
  mixture:
    three_pairs:
      {model: iid, share: 11, rx_antennas: 4, tx_antennas: 4, extra_db: [8, 32]}
    iid_pairs:
      model: iid
      share: 3
      cells: [4, 2, 3, 3, 6]
      rx_antennas: [2, 1, 3, 4]
      tx_antennas: [4, 1, 2, 6]
      alpha: [1, 1, 1, 0.3, 0.1, 0.01]
      extra_db: [-20, 70]
      weights_db: [0, 0, 10]
    iid_cells:
      model: iid
      share: 3
      cells: [3, 1, 2, 3]
      users_per_cell: [3, 2, 4]
      rx_antennas: [2, 1, 2]
      tx_antennas: [12, 4, 8, 16]
      alpha: [1, 1, 1, 0.3]
      extra_db: [-20, 70]
      weights_db: [0, 0, 10]
    iid_single_antennas:
      {model: iid, share: 1, cells: [10, 5, 20], extra_db: [-20, 60], weights_db: [0, 0, 10]}
    cells:
      model: cellular
      share: 3
      cells: [3, 1, 3, 4]
      users_per_cell: [3, 2, 4]
      rx_antennas: [2, 1]
      tx_antennas: [8, 2, 4, 16]
      extra_db: [-60, 12]
      weights_db: [0, 0, 10, 20]
    many_cells:
      model: cellular
      share: 2
      cells: [7, 5]
      users_per_cell: [1, 1, 2]
      rx_antennas: [4, 1, 2]
      tx_antennas: [4, 2, 6]
      extra_db: [-60, 12]
      weights_db: [0, 0, 10]
    pairs:
      model: d2d
      share: 2
      pairs: [8, 4, 12]
      rx_antennas: [2, 1, 2]
      tx_antennas: [2, 4]
      side: [500, 150, 1000]
      extra_db: [-90, 5]
      weights_db: [0, 0, 10]
    single_antenna_pairs:
      model: d2d
      share: 1
      pairs: [16, 30, 50]
      side: [500, 150, 1000]
      extra_db: [-90, 5]
      weights_db: [0, 0, 10]
trainer:
  max_epochs: 11
  accumulate_grad_batches: 4  # a batch is of one family, and a step should suit several
  default_root_dir: runs/general_wmmse
