"""The browser dashboard: a static page of Bokeh plots that polls one JSON document.

The page holds no session, so it outlives restarts of the service and of the dashboard's own process,
and a slow browser only polls less often.
"""
