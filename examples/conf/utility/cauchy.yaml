_target_: extensions.Cauchy
scale: 4
