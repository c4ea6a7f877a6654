"""What only a run that the user drives needs: other points than were asked for, and corrections."""
