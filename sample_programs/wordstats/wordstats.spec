# PYWM_KEY_FILE=... PYWM_W=20 pyinstaller wordstats.spec
import pywm.pyinstaller

a = Analysis(["launch.py"], datas=[("wordstats/stopwords.txt", "wordstats")])
marked = pywm.pyinstaller.mark(a)
exe = EXE(PYZ(a.pure), a.scripts, a.binaries, a.datas, name="wordstats")
marked.confirm(exe)
