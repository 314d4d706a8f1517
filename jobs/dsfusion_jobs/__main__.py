from dsfusion_jobs.cli import main

main()
