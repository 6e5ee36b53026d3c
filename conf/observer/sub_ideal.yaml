# @package observer.sub_ideal
_target_: eroc_lightning.observers.learned.SubIdeal
