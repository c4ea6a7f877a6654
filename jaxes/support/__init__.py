"""What every package needs: checks, files, memory limits, signals and progress bars."""
