# @package task.background
_target_: eroc_lightning.objects.clustered.ClusteredLumpyBackground
mean_clusters: 70
mean_blobs: 20
length_x: 5
length_y: 2
alpha: 2.1
beta: 0.5
spread: 12
