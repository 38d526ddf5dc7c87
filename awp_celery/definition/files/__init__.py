"""From a folder or a package on disk to a `Bundle`: a workflow's files in memory, named by their content.

A run sees nothing but its bundle, so what is left out here never reaches Redis or a worker: files of
secrets, clutter such as `.git`, what earlier runs wrote, and what a folder's `.awpignore` lists. The input
may be hostile. Sizes are checked before bytes are read or expanded, and no link or path may lead outside.

    bundle.py        the `Bundle`, and how a folder becomes one
    archive.py       reads a zip file safely, and knows nothing of AWP
    package.py       reads a `.awp.zip` and checks its digests; `read_bundle` takes a folder or a package
    text.py          turns bytes into text, whichever editor and system saved them
    agent_folder.py  finds an agent's folder in a bundle, and the files that its YAML names

A bundle keeps each file's bytes as they were. They are decoded only when they are used.

Read `bundle.py` first.
"""
