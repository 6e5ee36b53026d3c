# @package task.signal
# Add the profile's own parameters with a +, as in +task.signal.radius=4.
_target_: eroc_lightning.cli.build.custom_signal
profile: null # the dotted name of a function of x, y and those parameters
