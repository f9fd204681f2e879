"""The linear black box: its model, its starts and its report."""
