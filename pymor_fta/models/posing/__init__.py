"""From what users give to the `System` and the `Cost`, with an error that names the cause of each refusal."""
