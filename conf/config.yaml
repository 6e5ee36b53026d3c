defaults:
  - _self_
  - observer: [analytic, hybrid, sub_ideal, mcmc, posterior, slo, slo_centered, ceiling, npw, npwe, cho]
  - background: null
  - signal: gaussian
  - noise: gaussian
  - utility: quadratic
  - task: lumpy
  - optional signal_defaults: ${signal}
  - rival: null
  - operator: null
  - process: null
  - network: compact
  - optimizer: default
  - trainer: default
  - logger: tensorboard
  - callbacks: null
  - search: null
  - experiment: null
  - preset: cpu
  - cluster: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
observers: [hybrid, sub_ideal, mcmc, posterior, slo, slo_centered]
objective: null # the observer whose area a search or a sweeper raises; null: the ideal one, or the first
test_size: 1000 # images of each class
test_set: null # an .npz with images, present and theta
confidence: 0.9
checkpoint: null # a trained network to use
overwrite: false
report: true # whether to draw report.html and its figures
threads: null # null: all processors
cache: null # for pools of backgrounds; null: ~/.cache/eroc_lightning
chain_cache: null # a folder in which runs share finished chains

task:
  _target_: eroc_lightning.cli.build.simulated
  system:
    shape: [64, 64] # [rows, columns], or [slices, rows, columns] for a volume
    height: 1 # the gain
    width: 0 # the standard deviation of a Gaussian blur, in pixels
    pixel_size: null # mm
    slice_spacing: null # mm; null: the stack's, or else the pixel size
    slice_width: null # the blur along z, in slices; null: as many mm as width
  operator: null
  process: null
  cells: # null: follow the posterior's width
    {x: null, y: null, z: null, amplitude: null, width: null, aspect: null, length: null, separation: null, angle: null}

network:
  kind: compact # or paper
  module: null # your own nn.Module: a dotted name, or a _target_ with its arguments
  depth: null # of that module; null: its own default
  channels: 64
  shared_layers: 8
  estimation_layers: 1
  bfloat16: true # where the hardware has it

training: # sizes count images of each class
  seed: null # of the weights and the batches alone; null: seed
  batch_size: 32
  learning_rate: ${per_task.rate} # left as it is, 0.001 for your own module or optimizer
  schedule: null # decay or constant; null: the network's own
  average: null # whether to end on a running mean of the weights; null: the network's own
  pool: null # null: every image is new
  augment: true
  validation_size: 500
  keep_best: false
  patience: 3 # validations with no gain before training may stop; null: never
  checkpoint_every: 200
  workers: 0

trainer: # steps are mini-batches
  max_steps: 3000
  val_check_interval: 250
  accelerator: auto
  devices: 1
  strategy: auto
  precision: null # 32, bf16-mixed, 16-mixed or 64; null: 32, but see network.bfloat16
  gradient_clip_val: null # null: 1 for compact networks, and else none
  gradient_clip_algorithm: null # norm or value

callbacks: {} # Lightning's, by name, each with a _target_

sampler:
  kind: auto # or fast, plain
  chains: 4
  burn_in: 90 # sweeps of the first round
  sweeps: 70
  retries: 6 # longer rounds, on the images that need them
  tolerance: null # of the area's Monte Carlo error; null: 0.12 / √images
  budget: null # nominal seconds an image; null: from 0.25 up, by the task
  max_seconds: null # by the clock, for all the images
  signal_step: null
  compile: null # has no effect

bracket: # two limits on the ideal observer's area, from chains that start at the truth
  gap: null # how near the limits should come, such as 0.01; trials then choose both budgets
  size: null # cases of each class; 0: no bracket; null: as many as it needs
  budget: null # nominal seconds a case; null: by what the blind chains needed
  blind: false # if no observer is a bound, let mcmc rate these cases anyway

threshold: # where the curves of a sweep reach a level
  along: null # the setting that varies, such as task.signal.amplitude
  level: null # null: what the reference does
  measure: aeroc # or auc, d_prime
  reference: null # an observer, or a swept value
  at: null # the reference's setting that gives the level; null: its highest
  range: null # [low, high]; this and the rest are for search=threshold
  precision: 0.05 # stop when the interval is within this share of the threshold
  images: null # the most of each class, for one curve; null: 4 × test_size
  whole: null # whether the setting takes only whole numbers; null: find out

design: # the best system for the task
  over: null # for search=design: each setting's range, as in {task.system.width: [0.5, 8]}
  whole: null # a list of those that take only whole numbers; null: find out
  images: null # of each class, for a design that the search looks at closely; null: 0.3 × test_size
  points: null # the most designs that its optimiser tries; null: 7 for one setting, 25 for three
  learn: false # whether to train the operator's torch parameters first
  steps: null # the mini-batches for that; null: trainer.max_steps, up to 1000
  learning_rate: 0.03
  weights: null # a run's design.pt, whose parameters the operator starts with

# Each task's values for the noise group and for the presets.
per_task:
  brief: {steps: 1050, rate: 0.02, layers: 4} # the lumpy task's training, which preset=standard lengthens
  rate: 0.01
  sigma: null
  exposure: null
  floor: null
  paper: {observers: [sub_ideal, slo], shared_layers: 8, estimation_layers: 3, pool: null, signal_step: null}

hydra:
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S.%f}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S.%f}_sweep
  output_subdir: null # run.json has the settings, and is written only once the folder is ours
  callbacks:
    claim: {_target_: eroc_lightning.cli.launch.ClaimSweep}
  help:
    template: |
      Ideal and model observers for joint detection and estimation, scored by the EROC curve.

      Examples (eroc is short for python -m eroc_lightning):
        eroc task=lumpy utility=l1                 one study: simulate, train, observe, report
        eroc task=bke preset=smoke                 check the installation, in seconds
        eroc task=lumpy observers=[mcmc,cho]       choose the observers
        eroc task=lumpy network.module=mine.Net    train and judge your own network
        eroc experiment=orientation                find an ellipse, and estimate its angle
        eroc -m task=bke task.noise.sigma=20,40    a sweep
        eroc -m experiment=mri_acceleration        the bound on raw data, beside a reconstruction
        eroc -m experiment=rayleigh                tell two points from a line, against acceleration
        eroc -m search=capacity task=bke           choose the network's depth
        eroc -m search=design experiment=collimator '+design.over={task.system.width:[1,8]}'
        eroc experiment=scan_time                  learn how MRI should share its scan time
        eroc -m experiment=contrast_detail         the faintest lesion found, at each size
        eroc task=images task.absent=a.npy task.present=p.npy task.signal.width=4
        eroc score ratings.csv                     analyse anyone's ratings (score --help)
        eroc score trials.csv --alternatives 2     a forced-choice study
        eroc size pilot.csv --effect 0.05          how many readers and cases (size --help)
        eroc threshold DIR --along NAME --level L  where a sweep or a table reaches a level
        eroc detectability --help                  d' from a measured TTF and NPS
        eroc inspect STACK                         check how a stack of images is read
        eroc report DIR                            rebuild a report
        eroc resume DIR                            finish a run or a sweep that was stopped
        eroc reproduce                             the paper's five studies

      New here? Read docs/tutorial.md. docs/configuration.md explains each setting.

      Choices:
      $APP_CONFIG_GROUPS
      observers=[...]: analytic, hybrid, sub_ideal, mcmc, posterior, ceiling, slo, slo_centered, cho, npw, npwe
      NAME_raw, such as posterior_raw, reads the raw data in place of their reconstruction.

      Common settings:
        seed  test_size  test_set=FILE.npz  checkpoint=FILE  hydra.run.dir=DIR  trainer.max_steps
        task.noise.sigma  task.system.*  task.background.*  task.signal.{amplitude,width,location}
      A signal parameter is a number, [uniform,low,high], [normal,mean,std] or [circular,low,high].
      rival=gaussian puts a signal in the absent images too, with the settings task.rival.*.

      --cfg job prints every setting, and --hydra-help lists Hydra's own flags.
