"""The results of Yoshioka, Akagi and Katsura, computed from scratch."""
