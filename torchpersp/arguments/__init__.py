"""What public functions do to their arguments: conversion, batches, precision and `on_invalid`."""
