extends: maze-27m
preset: hrm-maze-27m
