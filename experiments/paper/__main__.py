from experiments.paper import main

if __name__ == "__main__":
    main()
