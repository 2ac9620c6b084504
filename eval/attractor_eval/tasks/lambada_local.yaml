# LAMBADA (OpenAI form) from a local JSON Lines file, scored like lm-eval's lambada_openai.
# Name the file with --metadata '{"data_file": "lambada_test.jsonl"}'.
task: lambada_local
custom_dataset: !function attractor_eval.lambada.load_passages
test_split: test
output_type: loglikelihood
doc_to_text: "{{context}}"
doc_to_target: "{{' ' + last_word}}"
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
  - {metric: perplexity, aggregation: perplexity, higher_is_better: false}
metadata:
  version: 1.0
