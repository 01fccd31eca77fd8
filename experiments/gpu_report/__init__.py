"""All that only a GPU can show, in one Markdown report: python -m experiments.gpu_report"""
