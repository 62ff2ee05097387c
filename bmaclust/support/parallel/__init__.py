"""Where tasks run: threads of this process, the caller's executor, or a Dask cluster.

A backend holds the data that all tasks share, and ``submit(function, task)`` gives a future of
``function(shared, task)``. Closing it stops the tasks that are still running. A worker in
another process replies if it lacks the data, and the task is then submitted again with it.
"""
