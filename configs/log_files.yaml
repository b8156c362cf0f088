columns: {} # names for columns, as in 'columns.speed=speed(m/s)', or numbers from 0; also t, episode, controller and crashed (null: none)
time_unit: null # of numeric times: s, ms, us, ns, min, h or d; null reads the header, or else takes seconds
dt: null # s from one row to the next, for a log with no times; with columns.t, s for each step that it counts
date_order: null # of dates such as 01/02/2024: dmy or mdy; null refuses them unless a day above 12 settles it
sort_rows: false # whether an episode whose time starts again is one drive with its rows out of order
hold: false # whether an empty cell means that the signal keeps its last value
trim_start: false # with hold, whether to start each episode once every signal has a sample
header: null # whether a first row with numbers in it is the header; null detects it
sheet: null # the sheet of a workbook that has several
decimal: null # the decimal mark, "." or ","; null detects it
encoding: null # of text files, as in cp1251; null detects UTF-8, UTF-16 and UTF-32, or else takes cp1252
split_by: [] # columns that tell drives apart, together with the episode's label or its file
split_at: [] # columns that are true on each drive's last row, such as done, or on each drive's first
new_episode: null # on_return (a label or the time comes back, or a file begins), every_row or never; null refuses if in doubt
relabel: [] # OLD:NEW, for episodes or controllers that are spelled in two ways
skip_rows: [] # rows to leave out, by the text in one of their cells, as in [Total]
