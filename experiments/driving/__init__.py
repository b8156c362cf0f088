"""Gets a plan's episodes, here or on a cluster, and saves each as it comes."""
