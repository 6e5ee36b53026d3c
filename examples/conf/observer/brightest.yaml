_target_: extensions.Brightest
size: 7
