extends: transformer-140m
preset: parcae-140m
