# lm-eval's own two tasks, on a local copy of BIG-Bench Hard's file.
# Name the file with --metadata '{"data_file": "web_of_lies.json"}'.
group: web_of_lies_local
task:
  - task: bbh_zeroshot_web_of_lies
    custom_dataset: !function attractor_eval.stories.load_benchmark
  - task: leaderboard_bbh_web_of_lies
    custom_dataset: !function attractor_eval.stories.load_benchmark
