extends: transformer-370m
preset: parcae-370m
