from jmr.cli import main

raise SystemExit(main())
