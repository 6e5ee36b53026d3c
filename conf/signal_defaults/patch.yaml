# @package task.signal
# Applied after the task, whose width is in pixels. A patch's width is its magnification.
width: 1
