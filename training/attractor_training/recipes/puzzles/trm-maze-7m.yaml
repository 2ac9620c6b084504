extends: maze-7m
preset: trm-maze-7m
