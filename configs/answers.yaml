early_end: null # what an episode is that ends early without a crash: crash or arrival; null asks if a verdict depends on it
crash_if: [] # unused columns or signals that mark a crash: NAME (not zero, false or empty), NAME:VALUE or "NAME:not VALUE"
ignore: [] # unused columns or signals that neither mark crashes nor tell drives apart
lost_attempts: null # what an episode is whose attempt the simulator lost: crash, or unrelated to how it was going
copies: null # episodes that are copies up to rounding: independent, or for logs drop (count each once); null withholds the verdict
